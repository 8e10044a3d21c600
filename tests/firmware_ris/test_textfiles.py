import pytest

from airfl.firmware_ris.textfiles import TextFileError, read_csv, read_text, read_toml

TOML = '# 5 \u00b5s\n[lab]\nname = "G\u00f6teborg"\ngain_db = -3.5\n'


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "lab.txt"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return save


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encoding_and_line_ends_do_not_change_the_result(saved, encoding, newline):
    path = saved(TOML.replace("\n", newline).encode(encoding))
    assert read_text(path, 1000) == TOML
    assert read_toml(path) == {"lab": {"name": "G\u00f6teborg", "gain_db": -3.5}}


def test_a_legacy_code_page_is_fine_in_comments_and_refused_in_values(saved):
    assert read_toml(saved("a = 1  # 5 \u00b5s".encode("cp1252"))) == {"a": 1}
    with pytest.raises(TextFileError, match=r"line 3: .*UTF-8"):
        read_toml(saved(TOML.encode("cp1252")))
    with pytest.raises(TextFileError, match=r"line 1: .*UTF-8"):
        read_toml(saved('a = "\u8868\u793a"'.encode("cp932")))  # Its second byte is a backslash.
    with pytest.raises(TextFileError, match=r"line 1: .*UTF-8"):
        read_text(saved(TOML.encode("cp1252")))


def test_pasted_no_break_spaces_count_as_spaces_outside_strings(saved):
    assert read_toml(saved('a\u00a0=\u00a0"x\u00a0y"')) == {"a": "x\u00a0y"}


def test_backslashes_that_were_meant_are_kept(saved):
    text = "a = 'C:\\temp\\new'\n" + r'b = "C:\\temp"' + "\n" + r'c = "one\ntwo"'
    assert read_toml(saved(text)) == {"a": r"C:\temp\new", "b": r"C:\temp", "c": "one\ntwo"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (r'path = "C:\Users\me"', "forward slashes"),
        (r'path = "D:\data"', "forward slashes"),
        (r'path = "C:\temp\new"', "forward slashes"),
        (r'path = "C:\files"', "forward slashes"),
        (r'path = "C:\runs\\a"', "forward slashes"),
        (r'path = "lab\runs"', "forward slashes"),
        (r'path = "lab\table.csv"', "forward slashes"),
        ("name = \u201cdemo\u201d", "curly"),
        ('name = "demo\u201d', "curly"),
        ("gain_db = 0,5", "decimal point"),
        ("gain_db = \u22123", "minus"),
        ("gain_db = .5", "digit each side"),
        ("frequency_hz = 2.4 GHz", "without its unit"),
        ("name = demo", "in quotes"),
        ("on = True", "true or false"),
        ("a = 2", "twice"),
        ("rounds: 2", "key = value"),
        ("list = [1,", "Invalid value"),
    ],
)
def test_a_toml_error_names_file_line_and_cause(saved, line, words):
    with pytest.raises(TextFileError, match=f"lab.txt, line 2: .*{words}") as caught:
        read_toml(saved(f"a = 1\n{line}\n"))
    assert caught.value.exit_status == 2


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (b"PK\x03\x04rest", "workbook"),
        (b"\x89HDF\r\n\x1a\n\0\0\0\0\0\x08\x08\0\x04", "not a text file"),
        (b"#" * (1 << 20) + b"\n", "larger than the limit"),
        (b"a = " + b"[" * 5000, "nested too deeply"),
    ],
    ids=["zip", "binary", "huge", "deep"],
)
def test_what_is_not_a_modest_text_file_is_refused(saved, content, words):
    with pytest.raises(TextFileError, match=words):
        read_toml(saved(content))


def test_a_missing_file_and_a_folder_are_told_apart(tmp_path):
    with pytest.raises(TextFileError, match="no such file"):
        read_toml(tmp_path / "absent.toml")
    with pytest.raises(TextFileError, match="is a folder"):
        read_toml(tmp_path)


@pytest.mark.parametrize(
    "text",
    [
        "1.5,-2\n\n3,4",
        "1,5;-2\n;\n3;4;",
        "1,5\t-2\n#\n3\t4",
        "  1.5  -2\n\n  3   4",
        '"1,5", -2\n\n3,4',
    ],
)
def test_csv_dialects_give_the_same_numbers_and_true_line_numbers(saved, text):
    table = read_csv(saved(text))
    rows = {line: [table.number(cell, line) for cell in cells] for line, cells in table.rows}
    assert rows == {1: [1.5, -2], 3: [3, 4]}
