"""Call the C files of this package: on arrays, or on the cells of a mesh."""
