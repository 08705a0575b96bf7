"""What users hand in: coefficients, boundary ids and spaces, converted and checked."""
