"""The normalizing flow: bends fitted in closed form, then trained spline couplings."""
