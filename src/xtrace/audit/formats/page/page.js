const byId = (id) => document.getElementById(id);
const dataOf = (section) => JSON.parse(byId(`${section}-data`).textContent);
const number = (count) => count.toLocaleString("en");

// Strings become text nodes, so no name is ever read as markup.
function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}
