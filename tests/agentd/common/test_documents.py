"""Reading text in each encoding that the manual names."""

from pathlib import Path

import pytest

from agentd.common.documents import read_text

ENCODINGS = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "windows-1252"


@pytest.mark.parametrize("encoding", ENCODINGS)
@pytest.mark.parametrize("letter", "éüñßøÅ€°±µ…\N{NO-BREAK SPACE}")
def test_a_short_file_with_one_character_outside_ascii_is_read_as_it_was_typed(encoding, letter):
    for text in (f'name = "{letter}"', f"from,to,note\n0,1,{letter}\n", f"a,b\n0,x{letter}\n"):
        Path("short").write_bytes(text.encode(encoding))
        assert read_text(Path("short")) == text
