"use strict";
// A click on a column's heading sorts the hosts by it: in the table, and their sections below.
const table = document.getElementById("hosts");
const headings = [...table.tHead.rows[0].cells];

function sortBy(heading) {
  const isText = heading.cellIndex === 0;
  const before = heading.getAttribute("aria-sort");
  const ascends = before ? before === "descending" : isText;
  const value = (row) => row.cells[heading.cellIndex].dataset.value;
  const compare = (a, b) => (isText ? value(a).localeCompare(value(b), "en", {numeric: true}) : value(a) - value(b));
  headings.forEach((each) => each.removeAttribute("aria-sort"));
  heading.setAttribute("aria-sort", ascends ? "ascending" : "descending");
  for (const row of [...table.tBodies[0].rows].sort((a, b) => (ascends ? compare(a, b) : compare(b, a)))) {
    table.tBodies[0].append(row);
    document.getElementById("chains").append(document.getElementById(row.dataset.section));
  }
}

headings.forEach((heading) => heading.addEventListener("click", () => sortBy(heading)));
