"""Cox's and Fine and Gray's models, and linear regression with no assumed error distribution."""
