"""Where pixels land: polynomials, lenses, splines, frames and overlaps."""
