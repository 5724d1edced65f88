"""import-linter holds the layers of the packages. This holds the modules within them."""

from graphlib import TopologicalSorter

import grimp


def test_no_module_imports_itself_by_way_of_others_even_inside_a_function():
    graph = grimp.build_graph("cablescale", cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    order = list(TopologicalSorter(imports).static_order())  # which raises CycleError, with the modules of a cycle
    assert order.index("cablescale.errors") < order.index("cablescale.cli.commands")
