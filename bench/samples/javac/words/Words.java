public class Words {
    public static final String GREETING = "hello";

    public static int count(String text) {
        return text.split(" ").length;
    }
}
