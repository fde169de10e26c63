"""Former names. Programs import some of these modules, and a model saved whole by `torch.save` names the rest."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "field_result": "results.field_result",
    "formulas.forcing": "integrate.forcing",
    "formulas.march": "integrate.loop",
    "formulas.schemes": "integrate.tableaus",
    "formulas.solver": "integrate.solver",
    "homotopy.findings": "search.findings",
    "homotopy.gauss_newton": "search",
    "homotopy.gauss_newton.method": "search.method",
    "implicit.layer": "ode.layer",
    "implicit.odeint": "ode.odeint",
    "models.dynamics": "dynamics.module",
    "models.expression": "formulas.expression",
    "models.field_simulation": "dynamics.field_simulation",
    "models.forcing": "integrate.forcing",
    "models.simulation": "dynamics.simulation",
    "models.tape": "formulas.tape",
    "models.trapezoid": "dynamics.trapezoid",
    "ode.handed_on": "ode.delegation",
    "report": "results",
    "report.path_figures": "results.path_figures",
    "result": "results.result",
}

# A result that was printed and then pickled by an earlier release holds the machinery behind its intervals, from these
# modules and packages. Nothing reads it again, but the pickle opens only if its classes are found.
_RETIRED = ("fitting", "formulas.readings", "formulas.vector_field", "models.course", "models.jumps")

# Fields that a pickle may hold under an earlier name.
_FORMER_FIELDS = {"belief": "prior", "rest": "preequilibration", "settles": "steady_from", "spreads": "stated_noise"}


class FormerFields:
    """A base for a class whose pickles may be older than the names of its fields."""

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({_FORMER_FIELDS.get(name, name): value for name, value in state.items()})


class Retired:
    """It takes the place of any object whose class is gone, while a pickle is read."""

    def __init__(self, *_: object) -> None:
        pass

    def __setstate__(self, state: object) -> None:
        pass


def _retired_class(name: str) -> type:
    if not name[0].isupper():
        raise AttributeError(name)
    return Retired


class MovedModules:
    """A finder and loader of last resort, which gives a former path the names of the module's present one."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, former = name.partition(".")
        if package != __package__:
            return None
        if former in _MOVED:
            origin = f"{package}.{_MOVED[former]}"
        elif former in _RETIRED or former.partition(".")[0] in _RETIRED:
            origin = None
        else:
            return None
        return ModuleSpec(name, self, origin=origin, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        if module.__spec__.origin is None:
            vars(module)["__getattr__"] = _retired_class
            return
        present = vars(importlib.import_module(module.__spec__.origin))
        vars(module).update({name: value for name, value in present.items() if not name.startswith("__")})
