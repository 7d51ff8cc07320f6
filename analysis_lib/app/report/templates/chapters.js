// Recent browsers open a chapter for a link and for printing by themselves. This helps the others.
const chapters = [...document.querySelectorAll("details")];
let openedForPrint = [];

for (const link of document.querySelectorAll("nav a")) {
  const chapter = document.querySelector(link.hash).closest("details");
  link.addEventListener("click", () => chapter?.setAttribute("open", ""));
}
addEventListener("beforeprint", () => {
  openedForPrint = chapters.filter(chapter => !chapter.open);
  openedForPrint.forEach(chapter => { chapter.open = true; });
});
addEventListener("afterprint", () => openedForPrint.forEach(chapter => { chapter.open = false; }));
