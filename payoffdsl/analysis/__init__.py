"""What a desk reads off a product with no model: barriers, coupons, key dates and what-ifs."""
