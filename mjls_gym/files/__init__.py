"""Systems and gains in files."""

from mjls_gym.files.gains import load_gains, save_gains
from mjls_gym.files.systems import load_system, read_system, save_system

__all__ = ["load_gains", "load_system", "read_system", "save_gains", "save_system"]
