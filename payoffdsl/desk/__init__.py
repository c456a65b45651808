"""What a desk asks of a product. The command line, Python and the browser all call these."""
