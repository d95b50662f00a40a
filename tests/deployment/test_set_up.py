import pytest

from scripts import install


@pytest.mark.parametrize(
    ("system", "settings", "expected"),
    [
        ("Linux", "", True),
        ("Linux", "global.timeout='60'", True),
        ("Linux", "global.index-url='https://mirror.example/simple'", False),
        ("Linux", ":env:.index-url='https://mirror.example/simple'", False),
        ("Linux", "install.no-index='true'", False),
        ("Darwin", "", False),
    ],
)
def test_the_cpu_index_is_used_only_where_pip_has_no_source_of_its_own(system, settings, expected):
    assert install.prefers_cpu_index(system, settings) is expected


def test_other_platforms_stop_early():
    assert install.unsupported("Linux", "aarch64", (3, 12), "glibc") is None
    assert install.unsupported("Darwin", "arm64", (3, 11), "") is None
    assert "Intel Macs" in install.unsupported("Darwin", "x86_64", (3, 11), "")
    assert "musl" in install.unsupported("Linux", "x86_64", (3, 11), "")
    assert "3.11" in install.unsupported("Linux", "x86_64", (3, 9), "glibc")


@pytest.mark.slow
def test_an_interrupted_environment_is_made_again(tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/python").write_text("half written")
    assert install.ensure_environment(tmp_path).is_symlink()
    assert (tmp_path / "bin/pip").exists()
    (tmp_path / ".installed").touch()
    install.ensure_environment(tmp_path)
    assert (tmp_path / ".installed").exists()
