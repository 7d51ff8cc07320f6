// Sorting and searching the table of centers. Without scripts it is still a whole table.
const body = document.querySelector("#center-table tbody");
const rows = [...body.rows];
const headings = [...document.querySelectorAll("#center-table thead th")];
const byName = new Intl.Collator(undefined, { numeric: true }).compare;

document.getElementById("table-controls").hidden = false;

headings.forEach((heading, column) => heading.addEventListener("click", () => {
  const sign = heading.getAttribute("aria-sort") === "ascending" ? -1 : 1;
  headings.forEach(other => other.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", sign > 0 ? "ascending" : "descending");
  body.append(...[...rows].sort((one, other) => {
    const cells = [one.cells[column], other.cells[column]];
    if (column === 0) return sign * byName(...cells.map(cell => cell.textContent));
    const [a, b] = cells.map(cell => parseFloat(cell.dataset.sort));
    return isNaN(a) - isNaN(b) || sign * (a - b) || 0;  // rows without a value go last
  }));
}));

document.getElementById("search").addEventListener("input", event => {
  const wanted = event.target.value.trim().toLowerCase();
  for (const row of rows) {
    const labels = [...row.querySelectorAll("th, .flag")];
    row.hidden = !labels.some(label => label.textContent.toLowerCase().includes(wanted));
  }
  document.getElementById("shown").value = `${rows.filter(row => !row.hidden).length} of ${rows.length} shown.`;
});
