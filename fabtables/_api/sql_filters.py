"""The rows of a table that reach a query's sums, from the WHERE and FILTER clauses on the way."""

import contextlib
import json
from collections.abc import Iterator
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from .._types import Mask
from .._validation.numerals import to_mask

Node = dict[str, Any]  # a node of DuckDB's syntax tree, as json_serialize_sql returns it


def find_summed_rows(sql: str, table_name: str, table: pa.Table) -> Mask:
    """Return a mask of the rows of `table` that a sum() in `sql` may include.

    A condition that cannot be evaluated on `table` alone excludes no row. Nor does any condition in
    a query that has a statement other than SELECT, since DuckDB serializes no other.
    """
    with duckdb.connect(config={"enable_external_access": False}) as connection:
        tree = _parse_query(connection, sql)
        ctes = {
            entry["key"].lower(): entry["value"]["query_node"]
            for node in _iter_nodes(tree)
            for entry in node.get("cte_map", {}).get("map", [])
        }
        scans = [
            scan
            for select in _iter_nodes(tree)
            if select.get("type") == "SELECT_NODE"
            for call in _iter_nodes({**select, "from_table": None, "cte_map": None})
            if call.get("function_name") == "sum"
            for scan in _iter_scans(
                select["from_table"],
                _split_conjunction(select["where_clause"], call["filter"]),
                ctes,
            )
            if scan[0]["table_name"].lower() == table_name.lower()
        ]
        if not scans:
            return np.ones(len(table), bool)
        connection.register(table_name, table)
        is_included = np.ones((len(scans), len(table)), bool)
        for scan_mask, (reference, conditions) in zip(is_included, scans, strict=True):
            for condition in conditions:
                with contextlib.suppress(duckdb.Error):
                    scan_mask &= _evaluate_condition(connection, reference, condition)
    return is_included.any(axis=0)


def _parse_query(connection: duckdb.DuckDBPyConnection, sql: str) -> Node:
    return json.loads(connection.execute("SELECT json_serialize_sql(?)", [sql]).fetchall()[0][0])


def _iter_nodes(tree: object) -> Iterator[Node]:
    if isinstance(tree, dict):
        yield tree
    if isinstance(tree, dict | list):
        for child in tree.values() if isinstance(tree, dict) else tree:
            yield from _iter_nodes(child)


def _split_conjunction(*clauses: Node | None) -> list[Node]:
    return [
        condition
        for clause in filter(None, clauses)
        for condition in (clause["children"] if clause["type"] == "CONJUNCTION_AND" else [clause])
    ]


def _iter_scans(
    node: Node, conditions: list[Node], ctes: dict[str, Node]
) -> Iterator[tuple[Node, list[Node]]]:
    """Yield each table reference under `node`, with the conditions that its rows must meet."""
    match node["type"]:
        case "BASE_TABLE" if (name := node["table_name"].lower()) in ctes:
            other_ctes = {key: cte for key, cte in ctes.items() if key != name}
            yield from _iter_scans(ctes[name], conditions, other_ctes)
        case "BASE_TABLE":
            yield node, conditions
        case "SUBQUERY":
            yield from _iter_scans(node["subquery"]["node"], conditions, ctes)
        case "SELECT_NODE":
            # In an outer condition, an alias does not denote the table's column of that name.
            aliases = {expression["alias"].lower() for expression in node["select_list"]}
            conditions = [
                condition
                for condition in conditions
                if aliases.isdisjoint(
                    child["column_names"][-1].lower()
                    for child in _iter_nodes(condition)
                    if "column_names" in child
                )
            ]
            conditions += _split_conjunction(node["where_clause"])
            yield from _iter_scans(node["from_table"], conditions, ctes)
        case "JOIN":
            for child in node["left"], node["right"]:
                yield from _iter_scans(child, conditions, ctes)
        case "SET_OPERATION_NODE":
            for child in node["children"]:
                yield from _iter_scans(child, conditions, ctes)


def _evaluate_condition(
    connection: duckdb.DuckDBPyConnection, reference: Node, condition: Node
) -> Mask:
    tree = _parse_query(connection, "SELECT 1")
    tree["statements"][0]["node"] |= {
        "select_list": [condition],
        "from_table": reference | {"sample": None},
    }
    sql = connection.execute("SELECT json_deserialize_sql(?)", [json.dumps(tree)]).fetchall()[0][0]
    result = connection.sql(f"SELECT is_met::BOOLEAN IS TRUE FROM ({sql}) AS conditions(is_met)")
    return to_mask(result.to_arrow_table().column(0).combine_chunks())
