// Sorts the table of candidates by the column whose heading is clicked. A second click reverses the order.

// Numbers are sorted by their `data-value`, which has all their digits and no error, and words by their text.
function sortKey(cell) {
  return "value" in cell.dataset ? Number(cell.dataset.value) : cell.textContent;
}

function compare(first, second) {
  if (first < second) return -1;
  return first > second ? 1 : 0;
}

function sortBy(heading) {
  const isAscending = heading.getAttribute("aria-sort") !== "ascending";
  for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
  heading.setAttribute("aria-sort", isAscending ? "ascending" : "descending");

  const sign = isAscending ? 1 : -1;
  const keyOf = (row) => sortKey(row.cells[heading.cellIndex]);
  const body = heading.closest("table").tBodies[0];
  const rows = [...body.rows].sort((a, b) => sign * compare(keyOf(a), keyOf(b)));
  for (const row of rows) body.append(row);
}

for (const heading of document.querySelectorAll("#candidates th")) {
  heading.addEventListener("click", () => sortBy(heading));
}
