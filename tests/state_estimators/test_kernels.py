"""Each compiled kernel against the NumPy function that it stands in for."""

import copy
import dataclasses
import inspect
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp

from grid_math.compiled import is_built
from grid_math.sparse_gain import SparseProduct
from rigs import field_trials
from rigs.fused_trials import SCENARIOS, fused, trial
from rigs.kernels import numpy_only, replaced, twins
from state_estimators.fused.local import filter as local_filter
from tests.state_estimators.lockstep import Lockstep, recording

pytestmark = pytest.mark.skipif(not is_built(), reason="the install had no C compiler")

# Of an array's largest value. Screening subtracts variances that lie many decades apart.
TOLERANCE, SCREENING_TOLERANCE = 1e-9, 1e-5
ROUNDING = 1e-14  # in a distance between voltages of about 1 pu, which may be zero


def fields(value):
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return vars(value) if hasattr(value, "__dict__") else {}


def own_copy(value):
    """Deep enough for what a kernel may change: an array, or an object's attributes."""
    if isinstance(value, np.ndarray):
        return value.copy()
    duplicate = copy.copy(value)
    for name, attribute in fields(value).items():
        if isinstance(attribute, np.ndarray):
            object.__setattr__(duplicate, name, attribute.copy())
    return duplicate


def assert_same(found, wanted, tolerance, place):
    if found is wanted:
        return
    if isinstance(wanted, tuple | list):
        for index, pair in enumerate(zip(found, wanted, strict=True)):
            assert_same(*pair, tolerance, f"{place}[{index}]")
    elif attributes := fields(wanted):
        for name, attribute in attributes.items():
            assert_same(getattr(found, name), attribute, tolerance, f"{place}.{name}")
    else:
        found, wanted = np.asarray(found), np.asarray(wanted)
        assert (found.shape, found.dtype) == (wanted.shape, wanted.dtype), place
        differs = (found != wanted) & ((found == found) | (wanted == wanted))
        if differs.any():
            assert wanted.dtype.kind in "fc", place
            allowed = max(tolerance * np.abs(wanted).max(), ROUNDING * (wanted.ndim == 0))
            assert np.abs(found[differs] - wanted[differs]).max() <= allowed, place


@pytest.fixture
def compared():
    """Every call of a kernel runs both versions. Gives the kernels that have been called."""
    called = set()

    def both(reference, twin):
        tolerance = SCREENING_TOLERANCE if reference.__module__.endswith("screening") else TOLERANCE

        def call(*arguments, **keywords):
            called.add(reference)
            copies = [own_copy(argument) for argument in arguments]
            wanted, found = reference(*copies, **keywords), twin(*arguments, **keywords)
            assert_same(found, wanted, tolerance, f"what {reference.__qualname__} returns")
            assert_same(arguments, copies, tolerance, f"the arguments after {reference.__qualname__}")
            return found

        return call

    with replaced(both):
        yield called


def published(method, system="ieee14", **options):
    """With outliers, a gross error, a missing reading and an absurd one."""
    phasors, _ = recording(system, "swing", frames=16, noise="heavy")
    phasors[4:8, 0] *= 1.2
    phasors[9:11, 3], phasors[12, 5] = np.nan, 1e200
    return Lockstep(system, method, **options).run(phasors)


@pytest.mark.parametrize("scenario", SCENARIOS)
def test_fused_kernels_agree_call_by_call(scenario, compared):
    fused(trial("ieee14", scenario, frames=30, heavy=True))
    assert len(compared) > 10


@pytest.mark.parametrize("value", [1e9, 1e300, np.inf, np.nan, 0])
def test_they_agree_on_absurd_readings(value, compared):
    made = trial("ieee14-minimal", frames=12)
    made.phasors[4:, 0] = made.phasors[8] = value
    fused(made)
    assert len(compared) > 10


@pytest.mark.parametrize("fault", ["clock:4=40@0.5", "dead:13@0.5-1", "silence:2@0.5", "island:A2@0.5"])
def test_hybrid_kernels_agree_call_by_call(fault, compared):
    field_trials.trial("ieee14", 40, fault, scada=lambda value: value)
    assert len(compared) > 10


def test_no_kernel_goes_uncompared(compared):
    fused(trial("ieee118", "fault and clearing", frames=16, heavy=True))
    for method in ("mpmhe", "pmhe", "wls", "lav"):
        published(method, "ieee118")
    published("wls", window=3)
    field_trials.trial("ieee14", 20)
    assert compared == {kernel for kernel in twins() if not kernel.__module__.startswith("gridhorizon.")}


def test_a_twin_takes_as_many_arguments_as_its_function():
    for reference, twin in twins().items():
        assert len(inspect.signature(twin).parameters) == len(inspect.signature(reference).parameters)


@pytest.mark.parametrize("scenario", ["off nominal", "trip and reclosing", "dropouts"])
def test_a_whole_run_is_the_same_without_a_compiler(scenario):
    made = trial("ieee118", scenario, frames=70, heavy=True)
    compiled = fused(made)
    with numpy_only():
        assert inspect.isfunction(local_filter._expect)
        plain = fused(made)
    assert np.abs(compiled.voltage - plain.voltage).max() < 1e-8
    assert compiled.vm_std == pytest.approx(plain.vm_std, rel=1e-5)
    assert (compiled.quality == plain.quality).all()
    assert compiled.events() == plain.events()


def test_a_kernel_refuses_what_would_take_it_out_of_bounds():
    product = SparseProduct(sp.csr_array(np.ones((2, 3))))
    with pytest.raises(ValueError, match="2 values in place of 3"):
        product.times(np.ones(2, complex))
    for column in (3, -1):
        product.columns[-1] = column
        with pytest.raises(IndexError, match=f"index {column} into 3"):
            product.times(np.ones(3, complex))


def test_a_kernel_reads_any_layout_but_never_writes_to_a_copy():
    product = SparseProduct(sp.csr_array([[1, 2j, 3]]))
    assert product.times(np.arange(6, dtype=">f4")[::2]) == [12 + 4j]
    with pytest.raises(TypeError, match="contiguous"):
        local_filter._expect(
            SimpleNamespace(size=2), 1.0, np.zeros(6)[::2], np.ones(3), np.ones(2, complex), None
        )
