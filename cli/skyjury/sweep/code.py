"""Telling whether two processes would simulate alike."""

import hashlib
from functools import cache
from pathlib import Path

import numpy as np

import agentd
import radio_emulator
import skyjury
from agentd.runtime.plugins import plugins_digest

_LEAVES_ROWS_ALONE = "report", "paper"


@cache
def code_digest() -> str:
    """Of all that could change a row. A new numpy may draw other random numbers."""
    digest = hashlib.sha256(np.__version__.encode() + plugins_digest())
    for package in agentd, radio_emulator, skyjury:
        for source in sorted((root := Path(package.__path__[0])).rglob("*.py")):
            if source.relative_to(root).parts[0] not in _LEAVES_ROWS_ALONE:
                digest.update(hashlib.sha256(source.read_text("utf-8").encode()).digest())
    return digest.hexdigest()
