"""The methods that a scan can use. Start at `interface`; `choice` picks `two_pass` or `chi_square`."""
