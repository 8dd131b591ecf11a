"""Large-sample limits."""
