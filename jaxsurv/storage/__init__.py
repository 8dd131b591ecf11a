"""Every stored format, and what opens its earlier versions."""
