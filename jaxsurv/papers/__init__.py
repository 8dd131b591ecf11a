"""The source texts' studies, written on the public interface. Each has a ``reproduce``."""
