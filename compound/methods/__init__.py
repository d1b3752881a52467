"""The ways to solve a model, each behind the protocol in `base`."""
