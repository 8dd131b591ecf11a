"""Cox's model, and linear regression with no assumed error distribution."""
