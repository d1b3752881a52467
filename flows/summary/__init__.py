"""What a store holds, as tables for people and as CSV or JSON. A store of any size is read a slab at a time."""
