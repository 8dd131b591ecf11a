"""Cox's model and linear regression, by formula and in batches."""
