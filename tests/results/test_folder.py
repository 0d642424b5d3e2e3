import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from popfit.errors import InputError, NoResultError
from popfit.results.folder import claim, complete_publication

OLD = {"results.json": "old", "report.html": "old", "old.csv": "old", "figures/a.svg": "old"}
NEW = {"results.json": "new", "report.html": "new", "new.csv": "new", "figures/b.svg": "new"}


def draft(workspace, files):
    for name, text in files.items():
        (workspace.draft / name).parent.mkdir(exist_ok=True)
        (workspace.draft / name).write_text(text)


def save(folder, files, **keywords):
    with claim(folder) as workspace:
        draft(workspace, files)
        workspace.publish(**keywords)


def contents(folder):
    files = {path.relative_to(folder).as_posix(): path for path in folder.rglob("*") if path.is_file()}
    return {name: path.read_text() for name, path in files.items() if not name.startswith((".", "saved/"))}


def test_new_results_replace_ours_and_leave_the_users_files(tmp_path):
    save(tmp_path, OLD)
    mine = {"notes.txt": "mine", "figures/photo.svg": "mine"}
    for name, text in mine.items():
        (tmp_path / name).write_text(text)
    save(tmp_path, NEW)
    assert contents(tmp_path) == NEW | mine


def test_a_table_steps_aside_for_a_users_file_of_its_name(tmp_path):
    (tmp_path / "new.csv").write_text("mine")
    for _ in range(2):
        save(tmp_path, NEW)
        assert contents(tmp_path) == NEW | {"new.csv": "mine", "new-popfit.csv": "new"}


@pytest.mark.parametrize("name", ["results.json", "report.html", "saved", "figures"])
def test_a_foreign_file_in_the_way_is_refused_before_anything_is_written(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=f"'{name}' that popfit did not write"):
        save(tmp_path, NEW)
    assert os.listdir(tmp_path) == [name]


def test_a_file_is_not_a_folder(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(InputError, match="is a file"):
        save(tmp_path / "out", NEW)
    with pytest.raises(InputError, match="Cannot write"):
        save(tmp_path / "out" / "inside", NEW)


def test_an_edited_manifest_cannot_point_outside(tmp_path):
    folder, outside = tmp_path / "out", tmp_path / "thesis.txt"
    outside.write_text("mine")
    save(folder, OLD)
    (folder / "saved/files.json").write_text(json.dumps([*OLD, "../thesis.txt", str(outside)]))
    save(folder, NEW)
    assert outside.read_text() == "mine"
    assert contents(folder) == NEW


@pytest.mark.parametrize(
    ("raised", "seen"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "No space left"), NoResultError)],
)
def test_an_unfinished_run_leaves_earlier_results_and_its_checkpoints(tmp_path, raised, seen):
    save(tmp_path, OLD)
    with pytest.raises(seen), claim(tmp_path) as workspace:
        draft(workspace, NEW)
        (workspace.checkpoints / "chain").write_text("half")
        raise raised
    assert contents(tmp_path) == OLD
    with claim(tmp_path) as workspace:
        assert os.listdir(workspace.checkpoints) == ["chain"]
        assert os.listdir(workspace.draft) == []


class Killed(BaseException):
    pass


@pytest.mark.parametrize("moves", range(len(NEW) + 1))
def test_a_publication_cut_short_at_any_file_is_completed_on_opening(tmp_path, monkeypatch, moves):
    save(tmp_path, OLD)
    done, real = [], Path.replace

    def dying(path, target):
        if len(done) == moves:
            raise Killed
        done.append(real(path, target))

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(Path, "replace", dying)
        save(tmp_path, NEW)
    complete_publication(tmp_path)
    assert contents(tmp_path) == NEW
    save(tmp_path, OLD)
    assert contents(tmp_path) == OLD


def test_redrawing_keeps_the_rest_and_still_owns_it(tmp_path):
    save(tmp_path, OLD)
    save(tmp_path, {"report.html": "redrawn"}, keep=lambda name: not name.startswith("figures/"))
    assert contents(tmp_path) == {"results.json": "old", "old.csv": "old", "report.html": "redrawn"}
    save(tmp_path, NEW)
    assert contents(tmp_path) == NEW


def test_a_second_run_is_refused_until_the_first_has_died(tmp_path):
    script = (
        "import pathlib, sys; from popfit.results.folder import claim\n"
        "with claim(pathlib.Path(sys.argv[1])) as w:\n"
        "    (w.draft / 'half.csv').write_text('half'); print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script, tmp_path], **pipes) as first:
        first.stdout.readline()
        with pytest.raises(InputError, match="Another popfit run"):
            save(tmp_path, NEW)
        assert (tmp_path / ".popfit/draft/half.csv").exists()
        first.kill()
    save(tmp_path, NEW)
    assert contents(tmp_path) == NEW
