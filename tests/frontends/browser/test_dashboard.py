"""The dashboard of a real mesh, as its users meet it."""

import json

import pytest
from playwright.sync_api import expect

from tests.support.dashboard import TOKENS, dashboard_mesh
from tests.support.mesh import wait_until

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def mesh(tmp_path_factory, gated_environment):
    with dashboard_mesh(tmp_path_factory.mktemp("dashboard"), gated_environment) as mesh:
        yield mesh


@pytest.fixture
def sign_in(page, mesh):
    def signed_in(name, to):
        page.goto(f"{mesh.url}#{to}")
        page.get_by_label("Token").fill(TOKENS[name])
        page.get_by_role("button", name="Sign in").click()

    return signed_in


def fill_in_gated_job(page, gate, solver):
    page.locator("#stock").select_option("case118")
    page.get_by_label(solver).check()
    page.get_by_text("Budget and other options").click()
    page.locator("[name=solver_settings]").fill(f"gate={gate.folder}")
    page.locator("[name=budget_rounds]").fill("100")


def test_a_job_is_estimated_submitted_seen_to_converge_and_downloaded(page, sign_in, gate, look):
    sign_in("ada", "submit")
    fill_in_gated_job(page, gate, "gated:free")
    page.get_by_role("button", name="Estimate").click()
    expect(page.locator("#below")).to_contain_text("paid calls")
    look("submit")

    gate.allow(16)
    page.get_by_role("button", name="Run").click()
    wait_until(gate.holder)
    expect(page.locator("#page .chart")).to_contain_text("mismatch")
    expect(page.locator("#page")).to_contain_text("of a budget of 100")
    expect(page.locator("#page table")).to_contain_text("gated:free")
    look("job-running")
    gate.open()

    expect(page.locator("#below .verdict")).to_have_text("converged")
    expect(page.locator("#below canvas")).to_be_visible()
    look("job-finished")
    with page.expect_download() as download:
        page.get_by_role("button", name="Download JSON").click()
    assert json.loads(download.value.path().read_text())["losses_mw"] == pytest.approx(
        132.863, abs=1e-3
    )
    page.get_by_role("link", name="Jobs").click()
    expect(page.locator("tbody tr").first).to_contain_text("case118 by multilevel")
    look("jobs")


def test_a_paid_job_asks_first_and_can_be_cancelled(page, sign_in, gate):
    gate.allow(0)
    sign_in("ada", "submit")
    fill_in_gated_job(page, gate, "gated:paid")

    # Answered in a handler, since a dialog that opens soon enough holds up the click.
    before_consent = []
    page.once("dialog", lambda dialog: (before_consent.append(gate.arrivals()), dialog.accept()))
    with page.expect_event("dialog") as asked:
        page.get_by_role("button", name="Run").click()
    assert "gated:paid cost money" in asked.value.message and before_consent == [[]]
    expect(page.get_by_role("button", name="Cancel the job")).to_be_visible()
    wait_until(gate.holder)
    page.get_by_role("button", name="Cancel the job").click()

    expect(page.locator("h1 .mark:visible")).to_have_text("cancelled")


def test_a_dropped_file_is_solved_and_its_names_stay_text(page, sign_in, awkward_case):
    path, names = awkward_case
    sign_in("ada", "submit")
    upload = {"name": "<img src=x>.m", "mimeType": "text/plain", "buffer": path.read_bytes()}

    page.locator("#file").set_input_files(upload)
    page.get_by_role("button", name="Run").click()

    expect(page.locator("#below h1")).to_contain_text("<img src=x>.m")
    expect(page.locator("#below")).to_contain_text(names[0])
    assert page.locator("img").count() == 0


def test_a_killed_worker_is_seen_to_go(page, sign_in, mesh, look):
    (worker,) = mesh.workers("da")
    sign_in("ben", "mesh")
    card = page.locator(".workers li", has_text="da:cpu")
    expect(card).to_contain_text("simulation")
    look("mesh")

    worker.kill()

    expect(card).to_have_count(0)


def test_a_client_sees_only_its_own_jobs_and_an_admin_the_ledger(page, sign_in, mesh, look):
    with mesh.client(token=TOKENS["ada"]) as client:
        client.wait(job_id := client.submit_case("case14").id)

    sign_in("ben", f"job/{job_id}")
    expect(page.get_by_role("alert")).to_have_text(f"there is no job '{job_id}'")
    page.get_by_role("link", name="Jobs").click()
    expect(page.locator("#page")).to_contain_text("There are no jobs yet")
    page.get_by_role("button", name="Sign out").click()

    sign_in("root", "ledger")
    expect(page.locator("tbody tr", has_text="annealer:native")).to_contain_text("ada")
    look("ledger")
