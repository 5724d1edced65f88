"""Files that are replaced whole."""

import pytest

from cablescale.core.files.atomic import replacing


def test_a_file_is_replaced_whole_or_not_at_all(tmp_path):
    path = tmp_path / "new" / "a"
    with replacing(path) as draft:
        draft.write_text("first")
        assert not path.exists()
    with pytest.raises(KeyboardInterrupt), replacing(path) as draft:
        draft.write_text("second")
        raise KeyboardInterrupt
    assert [each.read_text() for each in path.parent.iterdir()] == ["first"]
