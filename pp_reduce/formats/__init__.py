"""File formats, one job a module. Use them through `pp_reduce.files`."""
