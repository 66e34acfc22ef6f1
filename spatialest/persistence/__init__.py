"""Saved models and pickles that every later release can read."""

from spatialest.persistence._archive import load, save
from spatialest.persistence._document import decode, encode
from spatialest.persistence._registry import stored

__all__ = ["decode", "encode", "load", "save", "stored"]
