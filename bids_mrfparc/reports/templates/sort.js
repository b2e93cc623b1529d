for (const header of document.querySelectorAll("table.sortable th")) {
  const button = document.createElement("button");
  button.append(...header.childNodes);
  header.append(button);
  header.addEventListener("click", () => {
    const sign = header.getAttribute("aria-sort") === "ascending" ? -1 : 1;
    for (const other of header.parentNode.children) other.removeAttribute("aria-sort");
    header.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
    const body = header.closest("table").tBodies[0];
    const text = (row) => row.cells[header.cellIndex].textContent.trim().replace(/%$/, "");
    const compare = (a, b) => {
      if (a === "n/a" || b === "n/a") return (a === "n/a") - (b === "n/a");
      return sign * (isNaN(a - b) ? a.localeCompare(b, undefined, { numeric: true }) : a - b);
    };
    body.append(...[...body.rows].sort((a, b) => compare(text(a), text(b))));
  });
}
