"""`auto`, which routes a model to an engine; and the papers' methods, which check it."""
