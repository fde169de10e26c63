"""The former paths of modules. Programs import some of them, and a model saved whole by `torch.save` names others."""

import importlib
from importlib.machinery import ModuleSpec
from types import ModuleType

_MOVED = {
    "field_result": "results.field_result",
    "homotopy.findings": "search.findings",
    "homotopy.gauss_newton": "search",
    "homotopy.gauss_newton.method": "search.method",
    "implicit.layer": "ode.layer",
    "implicit.odeint": "ode.odeint",
    "models.expression": "formulas.expression",
    "models.forcing": "formulas.forcing",
    "models.tape": "formulas.tape",
    "report": "results",
    "report.path_figures": "results.path_figures",
    "result": "results.result",
}


class MovedModules:
    """A finder and loader of last resort, which gives a former path the names of the module's present one."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, former = name.partition(".")
        if package != __package__ or former not in _MOVED:
            return None
        return ModuleSpec(name, self, origin=f"{package}.{_MOVED[former]}", is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        present = vars(importlib.import_module(str(module.__spec__.origin)))
        vars(module).update({name: value for name, value in present.items() if not name.startswith("__")})
