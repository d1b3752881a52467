"""Independent accounts of a year's total. All but `peers` work from a model's plain data, and import none of it."""
