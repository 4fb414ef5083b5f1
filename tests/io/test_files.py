import gzip

import pytest

from gnss_tomo_gpu.errors import DataWarning, InputError
from gnss_tomo_gpu.io import files
from gnss_tomo_gpu.io.atomic import atomic_path

TEXT = "a line of plain text that is long enough to recognise\nPécs\n"


def read_text(path):
    return files.decode_text(path, files.read_bytes(path))


def test_files_folders_and_globs(tmp_path):
    (tmp_path / "day").mkdir()
    visible = [tmp_path / name for name in ("a[1].trp", "b.trp", "day/c.trp")]
    for path in [*visible, tmp_path / ".partial.trp"]:
        path.touch()
    assert files.expand_paths(tmp_path) == visible
    assert files.expand_paths(str(visible[0])) == visible[:1]
    assert files.expand_paths([visible[1], tmp_path / "*.trp", tmp_path / "day/../b.trp"]) == visible[:2]


def test_nothing_to_read(tmp_path):
    for paths, cause in [
        (tmp_path, "no files"),
        (tmp_path / "*", "no such"),
        ([], "no input"),
        ("", "empty"),
        (3, "int"),
    ]:
        with pytest.raises(InputError, match=cause):
            files.expand_paths(paths)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_encodings(save, encoding, line_end, pack):
    assert read_text(save(pack(TEXT.replace("\n", line_end).encode(encoding)))).content == TEXT.encode()


def test_a_code_page_is_reported(save):
    with pytest.warns(DataWarning, match="Windows-1252"):
        assert read_text(save(TEXT.encode("cp1252"))).head == TEXT


def test_a_stray_byte_does_not_garble_the_other_names(save):
    with pytest.warns(DataWarning, match="not UTF-8"):
        assert read_text(save(TEXT.encode() + b"\xff")).head == TEXT + "\ufffd"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b" \n", "empty"),
        (b"a\n\0b", "line 2: binary"),
        (gzip.compress(b"text")[:-5], "cut short"),
        (gzip.compress(b"a" * 101), "over 100 bytes"),
    ],
    ids=["empty", "binary", "cut", "large"],
)
def test_unreadable_files(save, monkeypatch, content, cause):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 100)
    with pytest.raises(InputError, match=cause):
        read_text(save(content))


def test_a_file_is_replaced_only_on_success(tmp_path):
    target = tmp_path / "new" / "result"
    with atomic_path(target) as temporary:
        temporary.write_text("first")
        assert temporary.name.startswith(".")
        assert not target.exists()
    with pytest.raises(KeyboardInterrupt), atomic_path(target) as temporary:
        temporary.write_text("second")
        raise KeyboardInterrupt
    assert list(target.parent.iterdir()) == [target]
    assert target.read_text() == "first"
    for unwritable in (target.parent, target / "below"):
        with pytest.raises(InputError, match="cannot be written"), atomic_path(unwritable):
            pass
