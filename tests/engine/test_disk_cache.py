"""The folder of compiled programs. Each fault of it costs one compilation, and nothing else."""

import errno
import gc
import os
import shutil
import stat
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxgmm import source
from jaxgmm.engine import compilation, disk_cache
from jaxgmm.engine.batches import run_batch
from jaxgmm.kernels.core.gram import contrast

pytestmark = pytest.mark.filterwarnings("error")
KEY = "a" * 64


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXGMM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache" / "programs"


@pytest.fixture
def compiled(folder, compilations, monkeypatch):
    """Runs a small program with nothing in memory, and counts its compilations."""

    def compiled(size=2):
        monkeypatch.setattr(compilation, "_programs", type(compilation._programs)())
        before = len(compilations)
        assert run_batch(contrast, (np.full(size, 3.0),)).tolist() == [-3] * size + [1]
        return len(compilations) - before

    return compiled


def test_a_program_is_stored_privately_and_loaded(folder, compiled):
    assert [compiled(), compiled()] == [1, 0]
    (entry,) = folder.iterdir()
    modes = [stat.S_IMODE(path.stat().st_mode) for path in (folder.parent, folder, entry)]
    assert modes == [0o700, 0o700, 0o600]
    folder.chmod(0o777)
    assert compiled(3) == 1 and stat.S_IMODE(folder.stat().st_mode) == 0o700


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def make_a_pipe(path):
    path.unlink()
    os.mkfifo(path)


def make_a_link(path):
    path.symlink_to(path.rename(path.parent.parent / "elsewhere"))


FAULTS = {
    "empty": lambda path: path.write_bytes(b""),
    "cut short": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "one bit": flip,
    "sound, but no program": lambda path: disk_cache.write(path.name, b"not a pickle"),
    "others can write it": lambda path: path.chmod(0o666),
    "a pipe": make_a_pipe,
    "a link": make_a_link,
    "the folder is gone": lambda path: shutil.rmtree(path.parent.parent),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_entry_is_compiled_once_more(fault, folder, compiled):
    compiled()
    FAULTS[fault](*folder.iterdir())
    assert [compiled(), compiled()] == [1, 0]


def test_an_entry_under_anothers_name_is_not_run(folder, compiled):
    compiled(2)
    (first,) = folder.iterdir()
    compiled(3)
    (second,) = set(folder.iterdir()) - {first}
    second.write_bytes(first.read_bytes())
    assert [compiled(3), compiled(3)] == [1, 0]


def test_another_users_folder_is_neither_read_nor_written(folder, compiled, monkeypatch):
    compiled()
    before = {path: path.stat().st_ino for path in folder.iterdir()}
    monkeypatch.setattr(os, "geteuid", lambda: os.getuid() + 1)
    assert [compiled(), compiled(), compiled(3)] == [1, 1, 1]
    assert {path: path.stat().st_ino for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (os, "replace", OSError(errno.ENOSPC, "full")),
        (disk_cache.tempfile, "mkstemp", OSError(errno.EROFS, "read-only")),
        (compilation, "serialize", NotImplementedError("it cannot be stored")),
    ],
)
def test_a_failure_to_store_leaves_nothing(owner, name, error, folder, compiled, monkeypatch):
    def fail(*_):
        raise error

    with monkeypatch.context() as patch:
        patch.setattr(owner, name, fail)
        assert [compiled(), compiled()] == [1, 1]
    assert not list(folder.glob("*"))
    assert [compiled(), compiled()] == [1, 0]


def test_a_program_that_cannot_be_stored_is_named(compiled, monkeypatch, caplog):
    monkeypatch.setattr(compilation, "serialize", lambda _: 1 / 0)
    assert compiled() == 1 and "cannot store a program" in caplog.text


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux limits the mappings")
@pytest.mark.skipif(jax.__version_info__ < (0, 11), reason="the flags in conftest need few of them")
def test_programs_leave_the_memory_before_its_mappings_run_out(folder, monkeypatch):
    def mappings():
        gc.collect()
        return len(Path("/proc/self/maps").read_bytes().splitlines())

    def long(a):
        return [jax.numpy.sin(a[:size]) for size in range(1, 60)]

    limit = int(Path("/proc/sys/vm/max_map_count").read_text())
    compilation.make_room(fullest=0)
    before = mappings()
    run_batch(long, (np.ones(60),))
    assert mappings() > before + 100
    monkeypatch.setattr(compilation, "_MOST_MAPPINGS", (before + 100) / limit)
    run_batch(contrast, (np.ones(2),))
    assert mappings() < before + 100


def test_a_file_in_the_folders_place_is_left_alone(folder, compiled):
    folder.parent.write_text("mine")
    assert [compiled(), compiled()] == [1, 1] and folder.parent.read_text() == "mine"


def test_the_variable_turns_it_off_and_the_default_follows_xdg(tmp_path, compiled, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    monkeypatch.setenv("JAXGMM_CACHE", "off")
    assert [compiled(), compiled()] == [1, 1] and not list(tmp_path.iterdir())
    monkeypatch.delenv("JAXGMM_CACHE")
    if sys.platform == "linux":
        assert [compiled(), compiled()] == [1, 0]
        assert len(list((tmp_path / "xdg/jaxgmm/programs").iterdir())) == 1


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (source, "source_hash", lambda: "another"),
        (jax, "__version__", "0.0.1"),
        (compilation.jaxlib, "__version__", "0.0.1"),
        (compilation, "_processor", lambda: ["another"]),
    ],
)
def test_the_key_holds_the_code_and_the_processor(owner, name, value, compiled, monkeypatch):
    compiled()
    with monkeypatch.context() as patch:
        patch.setattr(owner, name, value)
        assert compiled() == 1
    assert compiled() == 0


def test_the_key_holds_the_options(compiled, monkeypatch):
    compiled()
    with jax.threefry_partitionable(False):
        assert compiled() == 1
    monkeypatch.setenv("XLA_FLAGS", f"{os.getenv('XLA_FLAGS', '')} ")
    assert compiled() == 1


def test_code_that_changes_under_a_process_stores_nothing(folder, compiled, monkeypatch):
    assert source.source_hash()
    monkeypatch.setattr(source, "_AT_IMPORT", source._AT_IMPORT[1:])
    assert compiled() == 1 and not folder.exists()


def test_the_sources_hash_follows_their_content_alone(tmp_path):
    package = shutil.copytree(Path(source.__file__).parent, tmp_path / "jaxgmm")

    def hash_of_the_copy():
        command = [sys.executable, "-c", "import jaxgmm; print(jaxgmm.source.source_hash())"]
        return subprocess.check_output(command, cwd=tmp_path, text=True).strip()

    assert hash_of_the_copy() == source.source_hash()
    kernel = package / "kernels/core/gram.py"
    kernel.write_text(kernel.read_text().replace("-beta", "+beta"))
    assert hash_of_the_copy() not in (source.source_hash(), "None")


def test_the_entries_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MOST_BYTES", 10 * 132)
    keys = [f"{j:064}" for j in range(14)]
    for j, key in enumerate(keys):
        disk_cache.write(key, bytes(100))
        os.utime(folder / key, (j, j))
        assert disk_cache.read(keys[0]) == bytes(100)
        (folder / "notes.txt").write_bytes(bytes(5000))
    disk_cache.write(KEY, bytes(500))  # too large a share
    assert sorted(path.name for path in folder.iterdir()) == [keys[0], *keys[5:], "notes.txt"]


def test_a_reader_never_sees_half_an_entry(folder):
    contents = [bytes([j]) * 200_000 for j in range(4)]
    disk_cache.write(KEY, contents[0])

    def use(j):
        disk_cache.write(KEY, contents[j % 4])
        return disk_cache.read(KEY)

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(use, range(200))) <= set(contents)
    assert [path.name for path in folder.iterdir()] == [KEY]
