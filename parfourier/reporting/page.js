for (const heading of document.querySelectorAll("#candidates th")) {
  heading.addEventListener("click", () => {
    const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of heading.parentNode.children) other.removeAttribute("aria-sort");
    heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const key = (row) => {
      const cell = row.cells[heading.cellIndex];
      return "value" in cell.dataset ? Number(cell.dataset.value) : cell.textContent;
    };
    const body = heading.closest("table").tBodies[0];
    const rows = [...body.rows].sort((a, b) => sign * ((key(a) > key(b)) - (key(a) < key(b))));
    for (const row of rows) body.append(row);
  });
}
