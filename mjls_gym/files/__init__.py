"""Systems and gains in files: .mat, .npz, .json and .toml."""
