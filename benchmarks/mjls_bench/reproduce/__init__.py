"""The experiments of Jansch-Porto, Hu and Dullerud (L4DC 2020), one module each."""
