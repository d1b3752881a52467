"""Frequencies and severities from observed losses, with the uncertainty of their estimates."""
