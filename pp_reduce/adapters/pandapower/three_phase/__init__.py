"""The stages for ``runpp_3ph``, built on those of the balanced studies."""
