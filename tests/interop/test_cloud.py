"""Runs on devices that queue jobs, through the real Qiskit, Aer and IBM Runtime on local backends."""

import json
from pathlib import Path

import numpy as np
import pytest
from known import save, tally

import torchqst as qst
from torchqst.storage.folder import read_measured

qiskit = pytest.importorskip("qiskit")
runtime = pytest.importorskip("qiskit_ibm_runtime")
fakes = pytest.importorskip("qiskit_ibm_runtime.fake_provider")
cloud = pytest.importorskip("studies.cloud")

QUICK = {"fidelity": 0.97, "bases": "pauli", "model": "pure", "replicas": 0, "shots_per_setting": 20}


def pair():
    circuit = qiskit.QuantumCircuit(2)
    circuit.ry(1.0, 0)
    circuit.cx(0, 1)
    return circuit


def device(service, **options):
    return qst.QiskitDevice(pair(), service, find_job=service.find, **options)


def test_a_fake_backend_takes_few_jobs_and_its_calibration_enters_the_fit():
    row = cloud.on_fake_backend(seed=0, sites=3, fidelity=0.98)
    assert row["reached"]
    assert row["jobs"] <= 6
    # The whole 90% interval is 3.3 standard errors. Readout error alone would cost a tenth of F².
    assert abs(row["error"]) < row["width"] < 0.1


@pytest.mark.parametrize("moment", ["before the id", "waiting", "after the first job"])
@pytest.mark.parametrize("error", [KeyboardInterrupt, ConnectionError])
def test_an_interrupted_run_collects_its_jobs_and_pays_for_none_twice(moment, error):
    def interrupt():
        raise error

    class Interrupted(cloud.Service):
        def run(self, pubs, *, shots=None):
            job = super().run(pubs, shots=shots)
            if moment == "before the id":
                raise error
            if moment == "waiting" or self.jobs() == 2:
                job.result = interrupt
            return job

    with pytest.raises(error):
        qst.run(device(Interrupted("service"), batch_size=30), out="run", **QUICK)
    assert (read_measured(Path("run")) is not None) == (moment == "after the first job")
    with pytest.raises(qst.InputError, match="not yet collected"):
        qst.run(device(cloud.Service("service")), out="run", overwrite=True, **QUICK)
    service = cloud.Service("service")
    result = qst.run(device(service, batch_size=30), out="run", resume=True, **QUICK)
    assert result.report.shots == service.shots()
    assert result.shots.outcomes.sum() == service.ones()
    assert not list(Path("run").glob("job-*"))


@pytest.mark.parametrize("failures", [2, 3])
def test_a_failed_job_is_tried_three_times(failures):
    class Failing(cloud.Service):
        left = failures

        def run(self, pubs, *, shots=None):
            self.left -= 1
            if self.left < 0:
                return super().run(pubs, shots=shots)
            broken = qiskit.QuantumCircuit(1)
            broken.append(qiskit.circuit.Gate("unknown", 1, []), [0])
            broken.measure_all()
            return qiskit.primitives.StatevectorSampler().run([broken])

    service = Failing("service")
    if failures == 2:
        assert qst.run(device(service), out=False, **QUICK).report.stopped == "reached"
    else:
        with pytest.raises(OSError, match="3 attempts"):
            qst.run(device(service), out=False, **QUICK)
        assert service.left == 0


@pytest.mark.parametrize("factor", [0.5, 2])
def test_whatever_comes_back_is_used(factor):
    class Inexact(cloud.Service):
        def run(self, pubs, *, shots=None):
            return super().run(pubs, shots=int(factor * shots))

    service = Inexact("service")
    assert qst.run(device(service), out=False, **QUICK).report.shots == service.shots()


def test_the_cap_holds_and_the_cost_is_said_first(caplog):
    class Listening(cloud.Service):
        def run(self, pubs, *, shots=None):
            assert "never takes more than 1,990" in caplog.text
            return super().run(pubs, shots=shots)

    service = Listening("service")
    report = qst.run(device(service), out=False, max_shots=1990, **QUICK | {"fidelity": 0.9999}).report
    assert (report.stopped, service.shots()) == ("max_shots", 1980)


def test_twirled_shots_are_all_used():
    backend = fakes.FakeManilaV2()
    sampler = runtime.SamplerV2(backend)
    sampler.options.twirling.enable_measure = True
    sampler.options.simulator.seed_simulator = 1
    twirled = qst.QiskitDevice(pair(), sampler, pass_manager=qiskit.generate_preset_pass_manager(1, backend))
    shots = qst.run(twirled, max_shots=300, model="pure", replicas=0, out=False).shots
    assert shots.total == 256
    assert set(np.bincount(shots.setting)) == {64}


def test_a_resumed_run_stays_on_its_qubits():
    seen = set()
    backend = fakes.FakeManilaV2()

    class Watched(runtime.SamplerV2):
        def run(self, pubs, **options):
            seen.add(tuple(pubs[0][0].layout.final_index_layout()))
            return super().run(pubs, **options)

    def resume(layout, shots, circuit=None, on=backend):
        manager = qiskit.generate_preset_pass_manager(1, on, initial_layout=layout)
        laid_out = qst.QiskitDevice(circuit or pair(), Watched(on), pass_manager=manager)
        return qst.run(laid_out, out="run", resume=True, max_shots=shots, **QUICK | {"fidelity": 0.999})

    resume([0, 1], 40)
    assert resume([3, 4], 80).report.shots == 80
    assert seen == {(0, 1)}
    with pytest.raises(qst.InputError, match="fake_manila"):
        resume([0, 1], 120, on=fakes.FakeLimaV2())
    with pytest.raises(qst.InputError, match="another circuit"):
        resume([0, 1], 120, pair().inverse())


def test_circuits_are_compiled_once_and_saved_results_read_back(tmp_path):
    backend = fakes.FakeManilaV2()
    settings = qst.Settings.random("sphere", 4, 2, seed=0)

    def results(layout):
        manager = qiskit.generate_preset_pass_manager(1, backend, initial_layout=layout)
        circuits = qst.measurement_circuits(pair(), settings, pass_manager=manager)
        assert {tuple(one.layout.final_index_layout()) for one in circuits} == {tuple(layout)}
        return runtime.SamplerV2(backend).run(circuits, shots=10).result()

    live = results([1, 2])
    path = save(tmp_path, json.dumps(list(live), cls=runtime.RuntimeEncoder))
    saved = qst.read_shots(path, settings=settings)
    assert np.array_equal(saved.outcomes, qst.read_shots(live, settings=settings).outcomes)
    with pytest.raises(qst.InputError, match="physical qubits"):
        qst.read_shots([live, results([3, 4])], settings=settings)


def test_sorted_keys_do_not_swap_registers(tmp_path):
    registers = qiskit.ClassicalRegister(1, "b"), qiskit.ClassicalRegister(1, "a")
    circuit = qiskit.QuantumCircuit(qiskit.QuantumRegister(2), *registers, metadata={"basis": "ZZ"})
    circuit.x(0)
    circuit.measure([0, 1], [0, 1])
    result = qiskit.primitives.StatevectorSampler().run([circuit], shots=5).result()
    path = save(tmp_path, json.dumps(result, cls=runtime.RuntimeEncoder, sort_keys=True))
    assert tally(qst.read_shots(path)) == {"ZZ": {"10": 5}}


def test_the_calibration_of_a_mitigated_tomography_enters_the_fit():
    library = pytest.importorskip("qiskit_experiments.library")
    aer = pytest.importorskip("qiskit_aer")
    noise = aer.noise.NoiseModel()
    noise.add_readout_error([[0.98, 0.02], [0.2, 0.8]], [0])
    experiment = library.MitigatedStateTomography(pair())
    data = experiment.run(aer.AerSimulator(noise_model=noise), analysis=None, shots=3000, seed_simulator=1)
    qst.write_shots(qst.read_shots(data), "shots.npz")
    assert np.load("shots.npz")["format_version"] == 2
    report = qst.fit("shots.npz", target=pair()).report
    # The calibration alone leaves 0.8% on F², and this is four times that. Without it F² is 0.86.
    assert report.target.fidelity_squared > 0.968
    assert any("calibration" in reason for reason in report.reasons)
    assert any("calibration" in note for note in qst.read_shots(data).notes)


@pytest.mark.parametrize("kind", ["BatchExperiment", "ParallelExperiment"])
def test_each_child_of_a_composite_experiment_is_read(tmp_path, kind):
    framework = pytest.importorskip("qiskit_experiments.framework")
    library = pytest.importorskip("qiskit_experiments.library")
    aer = pytest.importorskip("qiskit_aer")
    first = qiskit.QuantumCircuit(1)
    second = qiskit.QuantumCircuit(2)
    first.x(0)
    second.x(1)
    children = [
        library.StateTomography(first, physical_qubits=[0]),
        library.StateTomography(second, physical_qubits=[1, 2]),
    ]
    experiment = getattr(framework, kind)(children)
    data = experiment.run(aer.AerSimulator(), analysis=None, shots=4)
    path = save(tmp_path, data.block_for_results().data())
    with pytest.raises(qst.InputError, match="--where child=0"):
        qst.read_shots(path)
    assert tally(qst.read_shots(path, where="child=0"))["Z"] == {"1": 4}
    assert tally(qst.read_shots(path, where={"child": 1}))["ZZ"] == {"01": 4}
