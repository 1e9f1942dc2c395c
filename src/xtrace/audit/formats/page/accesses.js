{
  const PAGE_SIZE = 100;
  const { ops, paths, rows } = dataOf("accesses");
  const lowerPaths = paths.map((path) => path.toLowerCase());
  const lowerNames = processes.map(({ name }) => name.toLowerCase());
  let matches = [];
  let start = 0;
  let chosen = null;

  function filter() {
    const words = byId("search").value.toLowerCase().split(" ").filter(Boolean);
    const wanted = byId("operation").value;
    const onlyRooted = byId("rooted").checked;
    matches = [];
    for (let at = 0; at < rows.length; at += 3) {
      const [process, op, path] = [rows[at], ops[rows[at + 1]], lowerPaths[rows[at + 2]]];
      if ((chosen !== null && process !== chosen) || (wanted && op !== wanted)) continue;
      if (onlyRooted && !path.startsWith("${")) continue;
      if (words.every((word) => path.includes(word) || lowerNames[process].includes(word))) matches.push(at);
    }
    show(0);
  }

  function row(at) {
    const { name, pid } = processes[rows[at]];
    const op = ops[rows[at + 1]];
    const operation = element("td", "op", op);
    operation.dataset.op = op;
    const process = element("td", "", name, " ", element("span", "muted", pid));
    return element("tr", "", process, operation, element("td", "path", paths[rows[at + 2]]));
  }

  function show(first) {
    start = first;
    const end = Math.min(start + PAGE_SIZE, matches.length);
    byId("rows").replaceChildren(...matches.slice(start, end).map(row));
    byId("rows").scrollTop = 0;
    byId("range").textContent = end ? `${number(start + 1)} to ${number(end)} of ${number(matches.length)}` : "No match";
    byId("previous").disabled = start === 0;
    byId("next").disabled = end === matches.length;
  }

  function choose(process) {
    chosen = process;
    byId("chosen").hidden = process === null;
    if (process !== null) byId("chosen").textContent = `${processes[process].name} ${processes[process].pid} \u00d7`;
    filter();
  }

  byId("operation").append(...[...ops].sort().map((op) => new Option(op, op)));
  for (const id of ["search", "operation", "rooted"]) byId(id).addEventListener("input", filter);
  byId("previous").addEventListener("click", () => show(start - PAGE_SIZE));
  byId("next").addEventListener("click", () => show(start + PAGE_SIZE));
  byId("chosen").addEventListener("click", () => choose(null));
  document.addEventListener("click", ({ target }) => target.dataset.process && choose(Number(target.dataset.process)));
  filter();
}
