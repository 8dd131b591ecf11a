"""Families that are made to order. Pass the result as ``family=``, or its name as text."""

from jaxsurv.core.parametric.flexible import cure, piecewise, spline

__all__ = ["cure", "piecewise", "spline"]
