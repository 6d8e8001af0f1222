"""The stages for short circuits by IEC 60909, as ``calc_sc`` computes them."""
