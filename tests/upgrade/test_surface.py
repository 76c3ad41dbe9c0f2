"""A program that was written against an earlier release still works."""

import subprocess

from tests.servers.site import TODAY, http
from tests.upgrade import surface
from worker.demo.stage import free_port

SECRET = "webhook-test-secret"


def test_no_name_is_gone_and_nothing_more_is_needed(released):
    printed = subprocess.run([*released, surface.__file__], capture_output=True, check=True)
    then, now = set(printed.stdout.decode().splitlines()), set(surface.surface())
    needs = {line for line in then | now if line.startswith("needs ")}
    kinds = {"export", "parameter", "command", "flag", "field", "metric", "needs"}
    assert {line.split()[0] for line in then} == kinds
    assert not (gone := sorted(then - now - needs)), "\n".join(gone)
    # What is new altogether, such as a command, may need what it likes.
    assert [line for line in (now - then) & needs if _is_of_something_in(then, line)] == []


def _is_of_something_in(known, need):
    _, kind, what = need.split(" ", 2)
    if kind == "flag":
        return f"command {what.rpartition(' ')[0]}" in known
    owner = what.partition("(")[0] + "(" if kind == "parameter" else what.rpartition(".")[0] + "."
    return any(line.startswith(f"{kind} {owner}") for line in known)


def test_the_routes_answer_as_they_did(released, light_site):
    def answers(program):
        listen = f"127.0.0.1:{free_port()}"
        settings = {"PLANTWATCH_TICKETS__LISTEN": listen, "PLANTWATCH_TICKETS__SECRET": SECRET}
        worker = light_site.start(program, **settings).ready()
        routes = ("/metrics", "/metrics?assets=false", "/healthz", "/readyz")
        pages = {route: worker.get(route) for route in routes}
        found = {
            route: (code, "plantwatch_assets" in text) for route, (code, text) in pages.items()
        }
        for secret in (SECRET, "wrong"):
            headers = {"Authorization": f"Bearer {secret}"}
            found[secret] = http(f"http://{listen}/tickets", b"{}", headers)[0]
        worker.stop()
        return found

    then = answers((*released, "-m", "worker"))
    assert (then["/metrics"], then["wrong"]) == ((200, True), 401)
    assert answers(TODAY) == then
