"""Families that are made to order. Pass the result as ``family=``, or its name as text."""

from jaxsurv.core.parametric.cure import cure
from jaxsurv.core.parametric.piecewise_exponential import piecewise
from jaxsurv.core.parametric.spline import spline

__all__ = ["cure", "piecewise", "spline"]
