"""Cox's and Fine and Gray's models, and linear regression, by formula and in batches."""
