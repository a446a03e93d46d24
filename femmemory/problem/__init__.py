"""A problem's forms, and the matrices and vectors assembled from them."""
