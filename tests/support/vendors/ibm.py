"""A loopback stand-in for IBM Cloud, which the real qiskit-ibm-runtime client talks to.

Its routes and bodies are those that the client's source reads. Jobs run on noiseless Aer.
"""

import json
from dataclasses import dataclass
from importlib.resources import files
from urllib.parse import parse_qs

import jwt
from ibm_quantum_schemas.common.tensor import CompressedTensorModel
from ibm_quantum_schemas.executor.version_2_0 import QuantumProgramResultModel
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider.executor.run_quantum_program import run_quantum_program
from qiskit_ibm_runtime.options_models.simulator import SimulatorOptions
from qiskit_ibm_runtime.quantum_program.params_converters import QUANTUM_PROGRAM_PARAMS_CONVERTERS

from tests.support.vendors.cloud import FakeCloud, Refusal

INSTANCE = "crn:v1:bluemix:public:quantum-computing:us-east:a/account:instance::"
_API = "/experimental"  # the client takes a URL with this word as it is, and adds no subdomain


@dataclass
class Job:
    request: dict
    statuses: list  # each poll moves one along, and the last one stays
    pending_usage: int  # how often its usage is yet to be asked for in vain

    @property
    def seconds(self):
        """Whole seconds: 2 for the job, 0.35 ms for a shot, and never above its own limit."""
        program = self.request["params"]["quantum_program"]
        usage = round(2 + 0.00035 * program["shots"] * len(program["items"]))
        return 0 if self.statuses == ["Cancelled"] else min(usage, self.request.get("cost", usage))


class FakeIbmCloud(FakeCloud):
    ROUTES = (
        ("POST /identity/token", "sign_in"),
        ("POST /v3/resources/search", "search"),
        (f"GET (?:/plan|{_API}/instances/usage)", "nothing"),
        (f"GET {_API}/backends", "list_backends"),
        (f"GET {_API}/backends/([^/]+)/([^/]+)", "backend"),
        (f"POST {_API}/sessions", "open_batch"),
        (f"PATCH {_API}/sessions/([^/]+)", "close_batch"),
        (f"POST {_API}/jobs", "submit"),
        (f"GET {_API}/jobs", "list_jobs"),
        (f"GET {_API}/jobs/([^/]+)", "poll"),
        (f"GET {_API}/jobs/([^/]+)/results", "results"),
        (f"GET {_API}/jobs/([^/]+)/metrics", "metrics"),
        (f"POST {_API}/jobs/([^/]+)/cancel", "cancel"),
    )

    def __init__(self):
        super().__init__("a-made-up-api-key")
        self.life = ["Completed"]  # of each job to come
        self.pending_usage = 1
        self.queues = {"ibmq_lima": 9, "ibm_perth": 2}  # the jobs that wait at each device
        self.jobs = []
        self.batches = {}  # whether each still takes jobs

    @property
    def environment(self):
        return {
            "QISKIT_IBM_TOKEN": self.secret,
            "QISKIT_IBM_INSTANCE": INSTANCE,
            "QISKIT_IBM_URL": self.url + _API,
            **dict.fromkeys(("IAM_URL", "GLOBAL_SEARCH_URL", "GLOBAL_CATALOG_URL"), self.url),
        }

    def use_full_size(self):
        """A device of 133 qubits, like those on offer. The others have 5 and 7, and load sooner."""
        self.queues = {"ibm_torino": 0}

    def bill(self):
        return [job.seconds for job in self.jobs if job.seconds]

    def error_body(self, status, message):
        return {"errorMessage": message}

    def sign_in(self, request):
        if (key := parse_qs(request.body.decode())["apikey"][0]) != self.secret:
            raise Refusal(400, f"Provided API key {key} could not be found.")
        return {"access_token": jwt.encode({"iat": 0, "exp": 2**40}, "k" * 32)}

    def search(self, request):
        found = {"crn": INSTANCE, "name": "lab", "doc": {"extensions": {"seconds": 600}}}
        return {"items": [found | {"service_plan_unique_id": "plan"}]}

    def nothing(self, request):
        return {}

    def list_backends(self, request):
        online = {"status": {"name": "online"}}
        return {
            "devices": [online | {"name": n, "queue_length": q} for n, q in self.queues.items()]
        }

    def backend(self, request, name, part):
        if part == "status":
            return {"state": True, "status": "active"}
        return _snapshot(name, "conf" if part == "configuration" else "props")

    def open_batch(self, request):
        if request.json()["mode"] != "batch":
            raise Refusal(400, "This plan has no sessions")
        self.batches[name := f"batch-{len(self.batches)}"] = True
        return {"id": name}

    def close_batch(self, request, name):
        self.batches[name] = False
        return {}

    def submit(self, request):
        body = request.json()
        if "session_id" in body and not self.batches[body["session_id"]]:
            raise Refusal(409, "Session has been closed")
        self.jobs.append(Job(body, list(self.life), self.pending_usage))
        return self._summary(len(self.jobs) - 1)

    def list_jobs(self, request):
        listed = map(self._summary, range(len(self.jobs)))
        tagged = [each for each in listed if request.query["tags"] in each["tags"]]
        return {"jobs": tagged, "count": len(tagged)}

    def poll(self, request, number):
        job = self._job(number)
        summary, job.statuses = self._summary(int(number)), job.statuses[1:] or job.statuses
        return summary

    def results(self, request, number):
        return _run(self._job(number).request["params"])

    def metrics(self, request, number):
        job = self._job(number)
        job.pending_usage -= 1
        if job.pending_usage >= 0:
            return {"usage": {"status": "pending", "qpu_charge_time_seconds": 0}}
        return {"usage": {"status": "complete", "qpu_charge_time_seconds": job.seconds}}

    def cancel(self, request, number):
        if self._job(number).statuses[0] != "Queued":
            raise Refusal(409, "Job is in a terminal state")
        self._job(number).statuses = ["Cancelled"]
        return {}

    def _job(self, number):
        if int(number) >= len(self.jobs):
            raise Refusal(404, "Job not found")
        return self.jobs[int(number)]

    def _summary(self, number):
        job = self.jobs[number]
        reason = {"reason": "calibration lapsed"} if job.statuses[0] == "Failed" else {}
        return {
            "id": str(number),
            "backend": job.request["backend"],
            "program": {"id": job.request["program_id"]},
            "tags": job.request.get("tags", []),
            "state": {"status": job.statuses[0], **reason},
        }

    def _check_secret(self, route, request):
        """Signing in checks the key."""


def _snapshot(device, part):
    _, name = device.split("_")
    folder = files(f"qiskit_ibm_runtime.fake_provider.backends.{name}")
    return json.loads((folder / f"{part}_{name}.json").read_text())


def _run(params):
    converter = QUANTUM_PROGRAM_PARAMS_CONVERTERS[params["schema_version"]]
    program, _ = converter.decoder(converter.model.model_validate(params))
    items = run_quantum_program(AerSimulator(), program, SimulatorOptions(seed_simulator=1))
    registers = [
        {name: CompressedTensorModel.from_numpy(bits) for name, bits in item.items()}
        for item in items
    ]
    return QuantumProgramResultModel(
        data=[{"results": each, "metadata": {}} for each in registers],
        metadata={"chunk_timing": []},
        passthrough_data=params["quantum_program"]["passthrough_data"],
        semantic_role=params["quantum_program"]["semantic_role"],
    ).model_dump(mode="json")
