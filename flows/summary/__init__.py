"""What a store holds, as tables for people, as CSV or JSON, and as a history of runs."""
