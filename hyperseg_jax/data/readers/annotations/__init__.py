"""One reader per annotation format. Each gives entries of shapes, which `assembling` pairs up."""
