"""What a loss model is. Models hold validated data and know nothing of methods."""
