"""The path to a chip: embedding, programming and voting, and the simulation behind it."""

from dataclasses import replace

import minorminer
import numpy as np
import pytest
from dwave.embedding import verify_embedding
from dwave.graphs import pegasus_graph, zephyr_graph
from dwave.system.temperatures import freezeout_effective_temperature
from minorminer import busclique

from qpfmesh_protos.errors import TooLargeError
from qpfmesh_protos.problems import Effort, QuadraticModel, Vartype
from qpfmesh_services.example_models import chain, grouped
from qpfmesh_services.qpu.embedding import Embedder, Pattern
from qpfmesh_services.qpu.packing import pack
from qpfmesh_services.qpu.program import Ranges, program_of, vote
from qpfmesh_services.qpu.simulated import EFFECTIVE_TEMPERATURE
from qpfmesh_services.qpu.thermal import cool
from tests.support.polynomials import all_states
from tests.support.quadratics import glass, ground_energy, solve_one

pytestmark = pytest.mark.usefixtures("isolated")
RANGES = Ranges(field=(-4, 4), coupling=(-1, 1), chain=(-2, 1), total=(-5, 4))


@pytest.fixture(scope="module")
def embedder():
    return Embedder(pegasus_graph(3))


@pytest.mark.parametrize("graph", [pegasus_graph(3), zephyr_graph(2)], ids=["pegasus", "zephyr"])
@pytest.mark.parametrize("method", ["clique", "search"])
@pytest.mark.parametrize("model", [glass(12), glass(16, density=0.1), grouped(5, 2)])
def test_oceans_own_check_accepts_our_embeddings(graph, method, model):
    found = Embedder(graph).embed(Pattern.of(model), method)
    chains = {v: found.qubits[found.owners == v].tolist() for v in range(model.size)}
    _, (first, second, _), _ = model.pairs()
    verify_embedding(chains, list(zip(first.tolist(), second.tolist(), strict=True)), graph)
    assert all(graph.has_edge(*edge) for edge in found.qubits[np.r_[found.links, found.couplers]])
    assert np.array_equal(np.sort(found.owners[found.couplers]), found.pairs)


@pytest.mark.parametrize("method", ["clique", "search", "fast"])
def test_models_that_share_a_chip_share_no_qubit(method):
    graph, models = pegasus_graph(4), [glass(size, density=0.5) for size in (6, 12, 8) * 6]
    chips = pack(Embedder(graph), list(map(Pattern.of, models)), method)
    assert len(chips) <= 3
    assert_packed(chips, models, graph)


def test_repeated_sparse_models_take_half_the_chips_of_cliques_and_are_searched_once(monkeypatch):
    graph = pegasus_graph(6)
    graph.remove_nodes_from(list(graph)[::37])
    models = [glass(24, density=0.2), glass(14, density=0.3)] * 24 + [glass(9)]
    embedder, patterns = Embedder(graph), list(map(Pattern.of, models))
    chips = pack(embedder, patterns, "fast")
    assert_packed(chips, models, graph)
    assert 2 * len(chips) <= len(pack(embedder, patterns, "clique"))

    monkeypatch.delattr(minorminer, "find_embedding")
    assert_packed(pack(embedder, patterns[:27], "fast"), models[:27], graph)


def assert_packed(chips, models, graph):
    assert sorted(position for chip in chips for position in chip) == list(range(len(models)))
    for chip in chips:
        qubits = np.concatenate([found.qubits for found in chip.values()])
        assert len(set(qubits)) == len(qubits)
        for position, found in chip.items():
            chains = {v: found.qubits[found.owners == v].tolist() for v in set(found.owners)}
            verify_embedding(chains, Pattern.of(models[position]).pairs.tolist(), graph)


def test_embeddings_stay_on_disk_for_the_same_working_graph(monkeypatch, tmp_path):
    searches, search = [], busclique.find_clique_embedding
    monkeypatch.setattr(
        busclique, "find_clique_embedding", lambda *a, **k: searches.append(a) or search(*a, **k)
    )
    graph, pattern = pegasus_graph(3), Pattern.of(glass(12))
    first, again = (Embedder(graph).embed(pattern, "clique").qubits for _ in range(2))
    assert np.array_equal(first, again) and len(searches) == 1

    [stored] = tmp_path.glob("cache/qpfmesh/embeddings/*/*.json")
    stored.write_text(stored.read_text().replace("[[", "[[1"))
    assert np.array_equal(Embedder(graph).embed(pattern, "clique").qubits, first)

    graph.remove_node(first[0])
    assert first[0] not in Embedder(graph).embed(pattern, "clique").qubits


def test_a_pattern_is_searched_for_once_whatever_its_values(monkeypatch):
    searches, search = [], minorminer.find_embedding
    monkeypatch.setattr(
        minorminer, "find_embedding", lambda *a, **k: searches.append(a) or search(*a, **k)
    )
    embedder, model = Embedder(pegasus_graph(3)), grouped(5, 2)
    later = replace(model, weights=model.weights * [0, 7], linear=-model.linear)
    assert embedder.embed(Pattern.of(model), "search") is embedder.embed(
        Pattern.of(later), "search"
    )
    assert len(searches) == 1


@pytest.mark.parametrize("method", ["auto", "fast"])
def test_capacity_is_what_embeds(embedder, method):
    assert len(embedder.embed(Pattern.of(chain(60)), method).lengths) == 60
    with pytest.raises(TooLargeError, match="40 variables and 780 couplings does not embed"):
        embedder.embed(Pattern.of(glass(40)), method)


@pytest.mark.parametrize("vartype", Vartype)
def test_unbroken_chains_have_the_models_energies(embedder, vartype):
    model, spins = glass(8, vartype=vartype), all_states(Vartype.SPIN, 8)
    program = program_of(model, embedder.embed(Pattern.of(model), "clique"), RANGES, 1.0)
    reads = spins[:, program.embedding.owners]
    physical = reads @ program.fields + reads[:, program.edges].prod(axis=2) @ program.couplings
    states, broken = vote(reads, program.embedding, vartype)
    assert broken == 0
    assert np.corrcoef(physical, list(map(model.energy, states)))[0, 1] == pytest.approx(1)


def test_a_chain_goes_by_its_majority(embedder):
    embedding = embedder.embed(Pattern.of(glass(24)), "clique")
    reads = np.ones((1, len(embedding.qubits)), np.int8)
    reads[0, np.flatnonzero(embedding.owners == embedding.lengths.argmax())[0]] = -1
    states, broken = vote(reads, embedding, Vartype.SPIN)
    assert states.min() == 1 and broken == 1 / 24


@pytest.mark.parametrize("topology", ["pegasus", "zephyr"])
def test_the_simulation_embeds_and_bills_nothing(load, topology):
    engine, model = load("qpu:simulated"), glass(14)
    answer = solve_one(engine, model, topology=topology)
    assert answer.energy == pytest.approx(ground_energy(model))
    assert answer.figures["qubits"] > model.size and answer.device_seconds == 0
    assert "simulated" in engine.describe().device


def test_weak_chains_break_and_noise_hurts(load):
    engine, model = load("qpu:simulated"), glass(40)
    sound = solve_one(engine, model, Effort.QUICK, chain_strength=1)  # the default for hard models
    weak = solve_one(engine, model, Effort.QUICK, chain_strength=0.05)
    noisy = solve_one(engine, model, Effort.QUICK, noise=0.5)
    assert sound.figures["chain_break_fraction"] < 0.01 < weak.figures["chain_break_fraction"]
    assert sound.energy < min(weak.energy, noisy.energy)


def test_a_lone_qubit_is_read_as_at_d_waves_published_temperature():
    published = freezeout_effective_temperature(freezeout_B=3.91, temperature=15.4)
    fields = np.array([-0.3, -0.1, 0.05, 0.2])
    model = QuadraticModel.from_pairs(Vartype.SPIN, fields, [], [], [])
    reads = cool(model, EFFECTIVE_TEMPERATURE, sweeps=20, reads=8000, seed=0)
    assert reads.mean(axis=0) == pytest.approx(-np.tanh(fields / published), abs=0.04)
