out/app/Main.class: app/Main.java out/words/Words.class
	javac -d out/app -cp out/words $<

out/words/Words.class: words/Words.java
	javac -d out/words $<
