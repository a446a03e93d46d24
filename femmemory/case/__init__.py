"""Case files: their schema, expressions and meshes, and the Problem that they describe."""
