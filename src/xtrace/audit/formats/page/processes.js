const processes = dataOf("processes");
{
  const OPEN_AT_FIRST = 40;
  const children = processes.map(() => []);
  const tops = [];
  processes.forEach(({ parent }, index) => (parent === null ? tops : children[parent]).push(index));
  let drawn = 0;

  function line(tag, index) {
    const { name, arguments: words, pid, status, level } = processes[index];
    const link = element("a", "", "accesses");
    link.href = "#accesses";
    link.dataset.process = index;
    const argumentText = element("span", "arguments", words);
    argumentText.title = words;
    const made = element(tag, "process", element("b", "", name), argumentText);
    if (level) made.append(element("span", `badge ${level}`, level));
    if (status) made.append(element("span", "badge", status < 0 ? `signal ${-status}` : `exit ${status}`));
    made.append(element("span", "muted", `pid ${pid}`), link);
    return made;
  }

  // A branch is drawn when it is first opened, since a build has many thousands of processes.
  function branch(index) {
    if (!children[index].length) return line("div", index);
    const made = element("details", "", line("summary", index));
    const fill = () => {
      if (made.children.length > 1) return;
      drawn += children[index].length;
      const inner = made.appendChild(element("div", "children"));
      for (const child of children[index]) inner.append(branch(child));
    };
    made.addEventListener("toggle", fill);
    if (!drawn || drawn + children[index].length <= OPEN_AT_FIRST) {
      made.open = true;
      fill();
    }
    return made;
  }

  byId("tree").append(...tops.map(branch));
}
