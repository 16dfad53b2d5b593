"""Which of robofot's files a stage's cached work depends on."""

import pytest
from helpers import ROOT

from robofot._hashing import code_files
from robofot.workflow.stages import STAGES


def names(module):
    files = [file.relative_to(ROOT / "pipeline") for file in code_files(module)]
    return {".".join(file.with_suffix("").parts).removesuffix(".__init__") for file in files}


@pytest.mark.parametrize(
    "module", sorted({f"workflow.stages.{name}" for name in STAGES.values()} - {"workflow.stages.check"})
)
def test_a_stage_depends_on_all_that_import_linters_graph_says_it_imports(module):
    grimp = pytest.importorskip("grimp", reason="it is in the dev extra")
    graph = grimp.build_graph("robofot", cache_dir=None)
    for importer in graph.find_modules_that_directly_import("robofot"):  # for its version
        graph.remove_import(importer=importer, imported="robofot")
    assert graph.find_upstream_modules(f"robofot.{module}") <= names(module)


def test_modules_that_are_imported_by_name_and_data_files_count_too():
    assert {"robofot.io.formats.rosbag", "robofot.kinematics.sawyer"} <= names("workflow.stages.prepare")
    assert "robofot.io.export.robomimic" in names("workflow.stages.export")
    assert "robofot.workflow.report.page" in names("workflow.stages.results")
    assert (ROOT / "pipeline/robofot/workflow/report/page.html") in code_files("workflow.stages.results")


def test_training_does_not_depend_on_the_report_or_the_command():
    assert not [name for name in names("workflow.jobs") if ".report" in name or ".cli" in name]
